"""The radio's side: a client of the daemon, an OFDM radio built on it, and back ends for SDRs.

It needs only numpy, pyzmq and msgpack, so that GNU Radio's own Python can import it.
Version 2 of the OFDM radio's frame also needs cryptography.
"""
