# A model of your own, trained by Lightning's command line, with early stopping and checkpoints.
#   stgp train --config configs/train.yaml
seed_everything: 0
model:
  objective: mlm
  optimizer: adam
  learning_rate: 0.1
  gp:
    class_path: torch_stgp.SpatialTemporalGP
    init_args:
      spatial_kernel:
        class_path: gpytorch.kernels.MaternKernel
        init_args:
          nu: 1.5
          lengthscale_constraint: # in km
            class_path: gpytorch.constraints.Interval
            init_args: {lower_bound: 10, upper_bound: 3000}
      temporal_kernel:
        class_path: torch_stgp.kernels.Sum
        init_args:
          kernels:
            - class_path: torch_stgp.kernels.Seasonal
              init_args: {period: 12}
            - class_path: torch_stgp.kernels.Exponential
              init_args: {lengthscale: 6}
      noise: 0.01
      mean:
        class_path: torch_stgp.means.Constant
        init_args: {value: 300}
data:
  path: dataset:ostia
  options: {region: [210, 230, -3, 3]}
  validation: 0.1
  test: 0.1
trainer:
  accelerator: auto
  devices: 1
  max_epochs: 100
  log_every_n_steps: 1
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args: {save_dir: outputs, name: train}
  callbacks:
    - class_path: pytorch_lightning.callbacks.EarlyStopping
      init_args: {monitor: val_log_density, mode: max, patience: 15}
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args: {monitor: val_log_density, mode: max, save_last: true}
