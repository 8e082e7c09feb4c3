from dolfinx_multiphase.optimise.optimiser import Optimiser


class AugmentedLagrangian(Optimiser):
    pass
