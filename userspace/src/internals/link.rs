//! Benchmarks and fuzz targets of sealing and key agreement.

use super::Area;

pub const AREA: Area = Area { benchmarks: &[], fuzz_targets: &[] };
