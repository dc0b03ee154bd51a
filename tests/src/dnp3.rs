//! opendnp3 masters and outstations, and DNP3 built by hand.
