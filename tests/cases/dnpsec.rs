//! DNP3 sealed across a router.
