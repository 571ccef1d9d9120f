# Each plot in docs/figures, with the arguments of Results.plot. `results` names its study, if that has another name.
{}
