aps: 20 # a count, or a table of positions
aps_unit: null # m, km or latlon; null follows the table's header
layout: hexagonal # or random
spacing_m: 500.0
radius_m: 1800.0
wrap_m: null
adjacency: null # a file
gain_law: path_loss # or equal, uniform
path_loss_exponent: 3.76
min_distance_m: 35.0
shadowing_db: 8.0
power_control: 1.0 # 1 is full, 0 is none
reference_m: 500.0
spread_db: 15.0
encoding: null # of tables
decimal: null # point or comma, in tables
