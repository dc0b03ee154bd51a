//! Benchmarks and fuzz targets of the whole engine, and the file readers.

use super::Area;

pub const AREA: Area = Area { benchmarks: &[], fuzz_targets: &[] };
