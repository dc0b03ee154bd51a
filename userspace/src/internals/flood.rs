//! Benchmarks and fuzz targets of the event limiter.

use super::Area;

pub const AREA: Area = Area { benchmarks: &[], fuzz_targets: &[] };
