//! The generator and bare forwarders of `cargo xtask bench`.

fn main() -> anyhow::Result<()> {
    baywall::internals::bare::main()
}
