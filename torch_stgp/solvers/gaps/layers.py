from torch_stgp.solvers.gaps.preconditioner import Preconditioner
class LayeredPreconditioner(Preconditioner):
    def __init__(self, cells, modes, phases):
        super().__init__(cells)
    def with_slow_part(self, vectors, within_time):
        return vectors
