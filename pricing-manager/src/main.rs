fn main() -> std::process::ExitCode {
    fareway_pricing_manager::main()
}
