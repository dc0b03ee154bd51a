//! Runs the fuzz target named in `BAYWALL_FUZZ` under libFuzzer. `cargo xtask fuzz` drives it.
//!
//! With no name it writes each target's seeds to a folder of that name in `BAYWALL_SEEDS`.

#![no_main]

use std::path::PathBuf;
use std::sync::OnceLock;
use std::{env, fs, process};

use baywall::internals::{AREAS, FuzzTarget};

static TARGET: OnceLock<&FuzzTarget> = OnceLock::new();

libfuzzer_sys::fuzz_target!(
    init: { TARGET.get_or_init(chosen); },
    |input: &[u8]| (TARGET.wait().run)(input)
);

fn chosen() -> &'static FuzzTarget {
    let mut targets = AREAS.iter().flat_map(|area| area.fuzz_targets);
    if let Ok(name) = env::var("BAYWALL_FUZZ") {
        return targets.find(|target| target.name == name).expect("BAYWALL_FUZZ names a target");
    }
    let corpora =
        PathBuf::from(env::var_os("BAYWALL_SEEDS").expect("BAYWALL_SEEDS names a folder"));
    for target in targets {
        let folder = corpora.join(target.name);
        fs::create_dir_all(&folder).expect("the folder is writable");
        for (number, seed) in (target.seeds)().iter().enumerate() {
            fs::write(folder.join(format!("seed-{number}")), seed).expect("the folder is writable");
        }
        println!("{}", target.name);
    }
    process::exit(0)
}
