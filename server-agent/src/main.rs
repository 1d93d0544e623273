fn main() -> std::process::ExitCode {
    fareway_server_agent::main()
}
