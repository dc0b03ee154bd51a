//! The benchmark rig.

fn main() {}
