//! Benchmarks and fuzz targets of serial lines.

use super::Area;

pub const AREA: Area = Area { benchmarks: &[], fuzz_targets: &[] };
