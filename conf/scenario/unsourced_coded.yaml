defaults:
  - /shared/network@_here_
  - _self_

name: unsourced_coded
aps: 1
gain_law: equal
active: 100
antennas: 50
ebn0_db: -12.3
message_bits: 100
channel_uses: 3200 # pilot_length + spreading x code_length / 2
check_bits: 12
signature_bits: null # null derives these four: 16, 512, 896 and 9 at the sizes above
code_length: null
pilot_length: null
spreading: null
code_seed: 0
