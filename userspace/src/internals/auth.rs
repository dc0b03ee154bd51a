//! Benchmarks and fuzz targets of DNP3 authentication.

use super::Area;

pub const AREA: Area = Area { benchmarks: &[], fuzz_targets: &[] };
