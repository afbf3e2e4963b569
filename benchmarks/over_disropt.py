"""DLADMM's three phases over DISROPT's communicator, a rank per node. Started by run.py, under mpiexec."""

import sys
import time

import numpy as np
from disropt.communicators import MPICommunicator
from mpi4py import MPI


def main(given: str, answer: str) -> None:
    world, post, problem = MPI.COMM_WORLD, MPICommunicator(), np.load(given)
    rho, c, beta, iterations = problem["settings"]
    edges, own = problem["edges"], problem["owner"] == world.rank
    neighbours = sorted(int(i + j - world.rank) for i, j in edges if world.rank in (i, j))
    u, t = problem["features"][own], problem["targets"][own]
    x, y, lam = np.zeros((3, u.shape[1]))
    z, mu, z_in, mu_in = np.zeros((4, len(neighbours), u.shape[1]))

    def exchange(rows: np.ndarray) -> np.ndarray:
        received = post.neighbors_exchange(dict(zip(neighbours, rows, strict=True)), neighbours, neighbours, True)
        return np.array([received[j] for j in neighbours])

    world.Barrier()
    began = time.perf_counter()
    for _ in range(int(iterations)):
        gradient = -u.T @ (t / (1 + np.exp(t * (u @ x))))
        x = (c * x - gradient - lam + rho * y + (rho * z_in - mu_in).sum(axis=0)) / (c + rho * (1 + len(z)))
        x_in = exchange(np.tile(x, (len(z), 1)))
        slope = 2 * beta * (y - z)
        y = (c * y - slope.sum(axis=0) + lam + rho * x) / (c + rho)
        z = (c * z + slope + mu + rho * x_in) / (c + rho)
        z_in = exchange(z)
        lam, mu = lam + rho * (x - y), mu + rho * (x_in - z)
        mu_in = exchange(mu)
    world.Barrier()
    seconds, everyone = (time.perf_counter() - began) / iterations, world.gather(x)
    if world.rank == 0:
        np.savez(answer, seconds=seconds, x=np.array(everyone))


if __name__ == "__main__":
    main(*sys.argv[1:])
