id: isaccd_receiver
label: isaccd OFDM Receiver
category: '[isaccd]'
flags: [python]

parameters:
- id: config
  label: Config
  dtype: file_open
  default: sdr.toml
- id: receiver
  label: Receiver
  dtype: string
  default: user 1

inputs:
- domain: stream
  dtype: complex

templates:
  imports: from isaccd.sdr.flowgraph import blocks as isaccd_blocks
  make: isaccd_blocks.Receiver(${config}, ${receiver})

documentation: |-
  Finds the radio's frames in any source's samples, reports its channel to the radio, and logs its message.

  Receiver is "user 1", "warden 2" and so on, by the place in the config.

file_format: 1
