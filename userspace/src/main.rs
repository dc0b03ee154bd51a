fn main() -> std::process::ExitCode {
    baywall::main()
}
