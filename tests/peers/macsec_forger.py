"""Seals frames with scapy's MACsec, under a key that no appliance holds.

Each input line is a genuine sealed frame and a plain one, in hex. The answer is the plain frame
sealed with the genuine one's SCI, association and mode, and a packet number well ahead of it.
"""

import os
import sys

from scapy.contrib.macsec import MACsec, MACsecSA
from scapy.layers.l2 import Ether


def forge(genuine: bytes, plain: bytes) -> bytes:
    tag = Ether(genuine)[MACsec]
    association = MACsecSA(
        sci=genuine[20:28],
        an=tag.AN,
        pn=tag.PN + 1_000_000,
        key=os.urandom(16),
        icvlen=16,
        encrypt=tag.E,
        send_sci=1,
    )
    return bytes(association.encrypt(association.encap(Ether(plain))))


if __name__ == "__main__":
    for line in sys.stdin:
        print(forge(*map(bytes.fromhex, line.split())).hex())
