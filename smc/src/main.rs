//! The `smc` program.

// Entries are made on one thread and freed on another, which is slow with the C library's
// allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    console::exit(smc::run())
}
