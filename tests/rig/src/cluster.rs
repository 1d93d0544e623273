//! Ready-made arrangements of the programs.

use crate::{Client, Origin, Port, Program, Service};

impl Port {
    /// Starts a program on this port, where it can be restarted too.
    pub async fn start(self, name: &'static str, arguments: &str) -> Program {
        let admin = if name == "server-agent" { "--admin 127.0.0.1:0" } else { "" };
        let arguments = format!("--listen {} {admin} --threads 1 {arguments}", self.address);
        let mut program = Program::start(name, &arguments).await;
        program.reserved = Some(self);
        program
    }
}

impl Program {
    /// Gives a manager an order, such as `drain URL`.
    pub async fn order(&self, order: &str) {
        let arguments = format!("{order} --listen {}", self.address);
        let (code, output) =
            crate::run(&mut crate::command("pricing-manager", &arguments, self.home.path())).await;
        assert_eq!(code, 0, "{output}");
    }
}

pub async fn client_agent(arguments: &str) -> Program {
    Port::reserve().start("client-agent", arguments).await
}

pub async fn server_agent(arguments: &str) -> Program {
    Port::reserve().start("server-agent", arguments).await
}

pub async fn manager(arguments: &str) -> Program {
    Port::reserve().start("pricing-manager", arguments).await
}

/// A client agent for which `site.test` is served by `urls`.
pub async fn mirrors(urls: impl IntoIterator<Item = String>, arguments: &str) -> Program {
    let urls: Vec<String> = urls.into_iter().collect();
    client_agent(&format!("--site site.test={} {arguments}", urls.join(","))).await
}

/// A client agent for which `site.test` is a service, and which also serves that at a port of its own.
pub struct Sidecar {
    pub proxy: Program,
    pub port: Port,
}

impl Sidecar {
    /// `items` are the service's replicas and options.
    pub async fn start(items: impl IntoIterator<Item = String>, arguments: &str) -> Self {
        let port = Port::reserve();
        let arguments = format!("--serve {}=site.test {arguments}", port.address);
        let proxy = mirrors(items.into_iter().chain(["+service".into()]), &arguments).await;
        Self { proxy, port }
    }

    pub fn client(&self) -> Client {
        Client::direct(self.port.address)
    }
}

/// A mock web server with a server agent before it.
pub struct Replica {
    pub origin: Origin,
    pub agent: Program,
}

impl Replica {
    pub async fn start(port: Port, service: Service, arguments: &str) -> Self {
        let origin = Origin::start(service).await;
        let agent =
            port.start("server-agent", &format!("--backend {} {arguments}", origin.url())).await;
        Self { origin, agent }
    }

    /// A replica of `site.test` in the pool of `manager`, once it has joined.
    pub async fn join(port: Port, service: Service, manager: &Program, arguments: &str) -> Self {
        let arguments = format!("--site site.test --manager {} {arguments}", manager.url());
        let replica = Self::start(port, service, &arguments).await;
        replica.agent.logs("reporting to the manager").await;
        replica
    }

    pub fn url(&self) -> String {
        self.agent.url()
    }

    /// Waits until its list has `count` members.
    pub async fn lists(&self, count: usize) {
        let listed = async || {
            self.agent.status().await["list"]["replicas"].as_array().unwrap().len() == count
        };
        crate::until(&format!("the agent lists {count} replicas"), listed).await;
    }
}

/// Replicas that list each other, each with its own service and further arguments.
pub async fn fixed_pool(
    members: impl IntoIterator<Item = (Service, impl AsRef<str>)>,
) -> Vec<Replica> {
    let members: Vec<_> = members.into_iter().map(|member| (Port::reserve(), member)).collect();
    let list: String =
        members.iter().map(|(port, _)| format!("--replica {} ", port.url())).collect();
    let mut replicas = Vec::new();
    for (port, (service, arguments)) in members {
        replicas
            .push(Replica::start(port, service, &format!("{list} {}", arguments.as_ref())).await);
    }
    replicas
}
