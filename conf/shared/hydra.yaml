# The commands choose and make their own folder, once the config has been checked.
run:
  dir: .
sweep:
  dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_multirun
  subdir: .
output_subdir: null
help:
  template: |
    ${hydra.help.header}
    Set any of the keys below as key=value. They are shown with their values for the choices that you made.
    ${described_keys:}

    For Hydra's own flags, such as --multirun: --hydra-help
