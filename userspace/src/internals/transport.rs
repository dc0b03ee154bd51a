//! Benchmarks and fuzz targets of TCP, UDP and MMS.

use super::Area;

pub const AREA: Area = Area { benchmarks: &[], fuzz_targets: &[] };
