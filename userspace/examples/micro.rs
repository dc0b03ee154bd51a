//! Runs the micro-benchmarks whose names contain an argument, or all of them.

fn main() {
    let filters: Vec<String> =
        std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    for benchmark in baywall::internals::AREAS.iter().flat_map(|area| area.benchmarks) {
        if filters.is_empty() || filters.iter().any(|filter| benchmark.name.contains(filter)) {
            println!("{}", benchmark.name);
            (benchmark.run)().iter().for_each(|line| println!("  {line}"));
        }
    }
}
