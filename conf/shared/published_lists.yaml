# The rule of Fengler, Haghighatshoar, Jung and Caire. null takes the longest lists that the parity can bear.
receiver:
  list_power: 0.25
