// Entries are made on one thread and freed on another, at which the C library is slow.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    console::exit(smc::run())
}
