//! The `admin-tui` program.

fn main() -> std::process::ExitCode {
    console::exit(admin_tui::run())
}
