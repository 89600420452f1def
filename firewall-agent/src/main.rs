//! The `firewall-agent` program. All of it is in the library.

fn main() -> std::process::ExitCode {
    console::exit(firewall_agent::run())
}
