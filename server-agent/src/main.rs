// A request makes some dozens of small allocations, which cost the system allocator far more.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    fareway_server_agent::main()
}
