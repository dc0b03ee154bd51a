"""Prints the test vectors of docs/link-protocol.md or docs/dnpsec.md: give it `link` or `dnpsec`.

This is a second implementation of those pages, on OpenSSL and scapy's MACsec. One test holds the
pages to its output, and others hold the product to the pages.
"""

import hashlib
import struct
import sys
import textwrap

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from scapy.contrib.macsec import MACsecSA
from scapy.layers.l2 import Ether
from scapy.packet import Raw

Vectors = dict[str, bytes]

INPUTS: Vectors = {
    "shared_key": bytes(range(32)),
    "nonce": b"\x11" * 16,
    "private_a": b"\xa1" * 32,
    "private_b": b"\xb1" * 32,
    "salt_knock": b"\x07" * 16,
    "salt_1": b"\x01" * 16,
    "salt_2": b"\x02" * 16,
    "r_a": b"\xa2" * 16,
    "s_a": b"\xa3" * 32,
    "r_b": b"\xb2" * 16,
    "s_b": b"\xb3" * 32,
    "sender_key": b"\x5e" * 16,
}
A, B = b"bay1", b"bay2"


def digest(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()


def kdf(salt: bytes, secret: bytes, info: bytes) -> bytes:
    return HKDF(SHA256(), 32, salt, info).derive(secret)


def aead(key: bytes, number: int, associated: bytes, plain: bytes) -> bytes:
    return AESGCM(key).encrypt(number.to_bytes(12, "big"), plain, associated)


def address(name: bytes) -> bytes:
    first, *rest = digest(b"baywall 1 address ", name)[:6]
    return bytes([first & 0xFC | 0x02, *rest])


def handshake(channel: bytes) -> Vectors:
    shared, nonce = INPUTS["shared_key"], INPUTS["nonce"]
    r_a, s_a, r_b, s_b = (INPUTS[name] for name in ("r_a", "s_a", "r_b", "s_b"))
    a, b = (X25519PrivateKey.from_private_bytes(INPUTS[f"private_{end}"]) for end in "ab")
    public_a, public_b = (key.public_key().public_bytes_raw() for key in (a, b))
    context = digest(b"baywall 1 eke", digest(channel), digest(A), digest(B))

    def envelope(kind: int, salt: bytes, associated: bytes, plain: bytes) -> bytes:
        key = kdf(salt, shared, b"envelope" + context + bytes([kind]))
        return salt + aead(key, 0, associated, plain)

    transcript = digest(context, nonce, public_a, public_b)
    k_b = kdf(shared, a.exchange(b.public_key()), b"exchange" + transcript)
    vectors = {
        "context": context,
        "knock": envelope(7, INPUTS["salt_knock"], b"", nonce + b"\x01"),
        "step_1": envelope(1, INPUTS["salt_1"], b"", nonce + public_a),
        "step_2": envelope(2, INPUTS["salt_2"], public_a, nonce + public_b),
        "k_b": k_b,
    }
    for step, plain in enumerate([r_a + s_a, r_a + r_b + s_b, r_b + s_b, b""], 3):
        vectors[f"step_{step}"] = aead(k_b, step, transcript, plain)
        transcript = digest(transcript, vectors[f"step_{step}"])
    return vectors | {"session": kdf(transcript, s_a + s_b, b"session")}


def macsec(plain: bytes, number: int, encrypt: bool) -> bytes:
    """Seals a frame with one VLAN tag."""
    association = MACsecSA(
        sci=address(A) + b"\x00\x01",
        an=0,
        pn=number,
        key=INPUTS["sender_key"],
        icvlen=16,
        encrypt=encrypt,
        send_sci=1,
    )
    sealed = bytes(association.encrypt(association.encap(Ether(plain[:14]) / Raw(plain[14:]))))
    return plain[:16] + sealed[12:]


def link() -> Vectors:
    vectors = handshake(b"ethernet")
    key_a = kdf(b"", vectors["session"], b"initiator group")
    heartbeat = (
        struct.pack(">BQQQQB", 2, 1_500_000_000, 1_000_000_000, 0xAAAA, 0, 1)
        + struct.pack(">QQBB16s", 1, 1, 0x80, 16, INPUTS["sender_key"])
        + struct.pack(">QBQ", 0xBBBB, 1, 1)
    )
    body = struct.pack(">Q", 1) + aead(key_a, 1, b"\x01\x10", heartbeat)
    header = address(B) + address(A) + struct.pack(">HBBH", 0x88B5, 1, 0x10, len(body))
    plain = bytes.fromhex("010ccd010003 020000000116 8100800a 88b8") + bytes(range(42))
    return {
        **INPUTS,
        "fingerprint": kdf(b"", INPUTS["shared_key"], b"baywall 1 fingerprint")[:8],
        "address_a": address(A),
        **vectors,
        "group_key_a": key_a,
        "group_key_b": kdf(b"", vectors["session"], b"responder group"),
        "heartbeat": heartbeat,
        "heartbeat_frame": header + body,
        "plain_frame": plain,
        "gmac_frame": macsec(plain, 1, encrypt=False),
        "gcm_frame": macsec(plain, 2, encrypt=True),
    }


def dnpsec() -> Vectors:
    vectors = handshake(b"dnpsec tcp 192.0.2.1 192.0.2.10 20000 bay1")
    key_a = kdf(b"", vectors["session"], b"initiator dnpsec aes-128")[:16]
    key_b = kdf(b"", vectors["session"], b"responder dnpsec aes-256")
    request = bytes.fromhex("05640bc40a000100acd1 c0c0013c0106ff50")
    no_link = bytes(5)

    def header(flags: int, function: int, ksn: int, link: bytes, payload: bytes) -> bytes:
        new = struct.pack(">2sBBI", link[1:3], flags | 1, function, ksn)
        return new + b"\x05\x64" + bytes([5 + len(payload)]) + link

    def seal(key: bytes, function: int, number: int, link: bytes, payload: bytes) -> bytes:
        encrypt = function not in (0x30, 0x90)
        flags = 0x60 | (0x10 if encrypt else 0) | (0x08 if len(key) == 32 else 0)
        head, tail = header(flags, function, 1, link, payload), struct.pack(">II", 1500, number)
        if not encrypt:
            return head + payload + tail + aead(key, 1 << 32 | number, head + payload + tail, b"")
        sealed = aead(key, 1 << 32 | number, head + tail, payload)
        return head + sealed[:-16] + tail + sealed[-16:]

    return {
        "knock_frame": header(0x80, 7, 0, no_link, vectors["knock"]) + vectors["knock"],
        "tunnel_key_a": key_a,
        "tunnel_key_b": key_b,
        "link_frame": request,
        "hello": seal(key_a, 0x40, 1, no_link, struct.pack(">I", 60_000)),
        "gcm_request": seal(key_a, 0x2F, 2, request[3:8], request[10:-2]),
        "gmac_request": seal(key_a, 0x30, 3, request[3:8], request[10:-2]),
        "gcm_response": seal(key_b, 0x8F, 1, no_link, struct.pack(">I", 2)),
        "gmac_response": seal(key_b, 0x90, 2, no_link, struct.pack(">I", 3)),
    }


if __name__ == "__main__":
    for name, value in {"link": link, "dnpsec": dnpsec}[sys.argv[1]]().items():
        print(f"{name:15} = " + ("\n" + " " * 18).join(textwrap.wrap(value.hex(), 64)))
