fn main() -> std::process::ExitCode {
    console::exit(firewall_agent::run())
}
