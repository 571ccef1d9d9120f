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
#: The length of a frame of the coded scheme: `pilot_length` + `spreading` × `code_length` / 2.
channel_uses: 3200
#: The length of the check that is added to each message.
check_bits: 12
#: How many of a message's bits pick its signature. By default this key, `code_length`, `pilot_length` and `spreading`
#: follow from the other sizes.
signature_bits: null
#: The length of the polar code.
code_length: null
pilot_length: null
#: Over how many chips each coded symbol is spread.
spreading: null
code_seed: 0
