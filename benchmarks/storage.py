"""R's dense tiles beside PETSc's AIJ, both applied to 64 skies.

python benchmarks/storage.py        (20 seconds, on one rank)
"""

import numpy as np
import scipy.sparse

from bkpure.parallel.petsc import libraries
from common import COMM, SIZES, begin, clock, report


def main() -> None:
    results, petsc, matrix = begin(), libraries(COMM)[0], SIZES["third"].matrix()
    skies, rows = np.random.default_rng(0).standard_normal((len(matrix.tiling.sky), 2, 64)), []
    for tile, values in matrix.tiles[2].items():
        columns = (2 * matrix.tiling.columns[2][tile][:, None] + np.arange(2)).ravel()
        own = scipy.sparse.csr_matrix(values)
        rows.append(
            scipy.sparse.csr_matrix((own.data, columns[own.indices], own.indptr), (len(values), 2 * len(skies)))
        )
    csr = scipy.sparse.vstack(rows).tocsr()
    aij = petsc.Mat().createAIJ(csr.shape, csr=(csr.indptr, csr.indices, csr.data), comm=COMM)
    dense = petsc.Mat().createDense((csr.shape[1], 64), array=np.asfortranarray(skies.reshape(-1, 64)), comm=COMM)
    with clock() as results["tiles"]:
        matrix.apply(skies)
    with clock() as results["aij"]:
        aij.matMult(dense)
    results["times faster"] = round(results["aij"]["cpu_s"] / results["tiles"]["cpu_s"], 1)
    tiles = sum(values.nbytes for values in matrix.tiles[2].values())
    report("storage", results | {"bytes of AIJ over tiles": round((csr.data.nbytes + csr.indices.nbytes) / tiles, 2)})


if __name__ == "__main__":
    main()
