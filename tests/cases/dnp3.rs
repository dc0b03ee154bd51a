//! The DNP3 firewall, with opendnp3 at both ends.
