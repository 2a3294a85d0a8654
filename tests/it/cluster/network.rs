//! Network namespaces on a bridge that has a namespace of its own, so that the machine's network is not touched.

use std::process::Command;

use crate::support::server::{Server, built};

pub struct Network {
    name: String,
    hosts: usize,
}

impl Network {
    /// `None` where namespaces cannot be made.
    pub fn new(hosts: usize) -> Option<Self> {
        let name = format!("jube-{:08x}", fastrand::u32(..));
        if let Err(cause) = ip(&format!("netns add {name}")) {
            eprintln!("skipped: partitions need root and the \"ip\" of iproute2 ({cause})");
            return None;
        }
        let network = Self { name, hosts };
        network.at_bridge("link add hub up type bridge");
        for host in 0..hosts {
            let space = network.space(host);
            ip(&format!("netns add {space}")).unwrap();
            network.at_bridge(&format!(
                "link add port{host} up master hub type veth peer name wire netns {space}"
            ));
            for line in
                [&format!("addr add {}/24 dev wire", address(host)), "link set wire up", "link set lo up"]
            {
                ip(&format!("-n {space} {line}")).unwrap();
            }
        }
        Some(network)
    }

    /// Starts a server on `host`. Clients reach it at its `entrance`, whatever is cut.
    pub fn start(&self, host: usize, args: &[&str]) -> Server {
        let listen = format!("listen = ['{}:0', 'unix:socket']", address(host));
        let mut server = Server::prepare_member("", &format!("{listen}\ninsecure = true"));
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.space(host)]).arg(built("jubed"));
        command.args(["--config", "config.toml"]).args(args).current_dir(server.path(""));
        command.env_remove("JUBE_ACCESS_TOKENS");
        server.launch(command);
        server
    }

    pub fn entrance(server: &Server) -> String {
        format!("unix:{}", server.path("socket").display())
    }

    /// Its packets vanish, and nothing tells it so.
    pub fn cut_off(&self, host: usize) {
        self.at_bridge(&format!("link set port{host} nomaster"));
    }

    pub fn reconnect(&self, host: usize) {
        self.at_bridge(&format!("link set port{host} master hub"));
    }

    /// These two no longer reach each other, but both reach the rest.
    pub fn separate(&self, hosts: [usize; 2]) {
        hosts
            .iter()
            .for_each(|host| self.at_bridge(&format!("link set port{host} type bridge_slave isolated on")));
    }

    pub fn reunite(&self, hosts: [usize; 2]) {
        hosts
            .iter()
            .for_each(|host| self.at_bridge(&format!("link set port{host} type bridge_slave isolated off")));
    }

    fn space(&self, host: usize) -> String {
        format!("{}-{host}", self.name)
    }

    fn at_bridge(&self, line: &str) {
        ip(&format!("-n {} {line}", self.name)).unwrap();
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for space in (0..self.hosts).map(|host| self.space(host)).chain([self.name.clone()]) {
            let _ = ip(&format!("netns delete {space}"));
        }
    }
}

/// From a block that is set aside for examples.
fn address(host: usize) -> String {
    format!("192.0.2.{}", host + 1)
}

fn ip(line: &str) -> Result<(), String> {
    let output = Command::new("ip").args(line.split(' ')).output().map_err(|cause| cause.to_string())?;
    let complaint = || format!("ip {line}: {}", String::from_utf8_lossy(&output.stderr).trim());
    output.status.success().then_some(()).ok_or_else(complaint)
}
