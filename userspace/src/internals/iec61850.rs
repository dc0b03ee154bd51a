//! Benchmarks and fuzz targets of GOOSE, SV and SCL.

use super::Area;

pub const AREA: Area = Area { benchmarks: &[], fuzz_targets: &[] };
