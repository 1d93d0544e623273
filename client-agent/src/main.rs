fn main() -> std::process::ExitCode {
    fareway_client_agent::main()
}
