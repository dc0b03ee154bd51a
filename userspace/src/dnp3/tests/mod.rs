//! Tests of the firewall, through its stage.
