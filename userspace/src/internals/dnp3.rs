//! Benchmarks and fuzz targets of the DNP3 firewall.

use super::Area;

pub const AREA: Area = Area { benchmarks: &[], fuzz_targets: &[] };
