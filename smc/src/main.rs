fn main() -> std::process::ExitCode {
    console::exit(smc::run())
}
