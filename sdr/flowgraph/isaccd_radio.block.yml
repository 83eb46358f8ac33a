id: isaccd_radio
label: isaccd OFDM Radio
category: '[isaccd]'
flags: [python]

parameters:
- id: config
  label: Config
  dtype: file_open
  default: sdr.toml
- id: tx_antennas
  label: Transmit antennas
  dtype: int
  default: '6'
- id: rx_antennas
  label: Receive antennas
  dtype: int
  default: '6'

inputs:
- domain: stream
  dtype: complex
  multiplicity: ${rx_antennas}
- domain: message
  id: async_msgs

outputs:
- domain: stream
  dtype: complex
  multiplicity: ${tx_antennas}

asserts:
- ${tx_antennas > 0}
- ${rx_antennas > 0}

templates:
  imports: from isaccd.sdr.flowgraph import blocks as isaccd_blocks
  make: isaccd_blocks.Radio(${config}, ${tx_antennas}, ${rx_antennas})

documentation: |-
  Sends OFDM frames as timed bursts under the daemon's plans, and measures the channels for it.

  Connect the inputs to a USRP Source, the outputs to a USRP Sink, and the sink's async_msgs to this block.
  Both need the same device arguments and the config's sample rate. The sink's TSB tag name is burst_samples.

  With [frame] version = 2 in the config it declares can_embed, and carries embedded streams too.

file_format: 1
