#: The number of APs, B, or a table of their positions.
aps: 20
#: The unit of that table: `m`, `km` or `latlon`. By default it is read from the table's header.
aps_unit: null
#: Where the APs stand: on a `hexagonal` lattice, or at `random`.
layout: hexagonal
#: The distance between neighbouring APs on the lattice.
spacing_m: 500.0
#: The radius of the disc that holds the devices.
radius_m: 1800.0
#: Place everything on a square of this side whose edges wrap around, in place of the disc.
wrap_m: null
#: A file with a matrix [aps, aps], whose row b marks the APs that AP b hears.
adjacency: null
#: Where the gains come from: `path_loss`, `equal` or `uniform`.
gain_law: path_loss
#: A function of your own that places the devices, as `module.name`.
device_positions: null
#: A function of your own that gives the path loss, as `module.name`.
path_loss: null
#: The power of the distance with which a gain falls.
path_loss_exponent: 3.76
#: A shorter distance counts as this one in the path loss.
min_distance_m: 35.0
#: The standard deviation of the shadowing.
shadowing_db: 8.0
#: The share of its path loss in dB that a device makes up: 0 is none, and 1 is all.
power_control: 1.0
#: The distance at which a device has `snr_db` when there is no power control.
reference_m: 500.0
#: With `gain_law=uniform`, the gains lie within this many dB below `snr_db`.
spread_db: 15.0
#: The encoding of tables that are not Unicode. By default Windows-1252.
encoding: null
#: The decimal sign, `point` or `comma`, for tables in which a number could be read both ways.
decimal: null
