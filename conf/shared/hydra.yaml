# The commands choose and make their own folder, once the config has been checked.
run:
  dir: .
sweep:
  dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_multirun
output_subdir: null
help:
  template: |
    ${hydra.help.header}
    == Choose ==
    $APP_CONFIG_GROUPS
    == Keys, for the choices made; set them as key=value ==
    ${described_keys:}

    For Hydra's own flags, such as --multirun: --hydra-help
