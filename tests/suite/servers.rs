//! Threaded servers answer a checked load on loopback, and stop cleanly on SIGTERM.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::sys::signal::{Signal, kill};

use crate::harness::{Mode, Product, RECORDING, Scratch, Suite, require_tool};

const CONNECTIONS: usize = 12;
const ROUNDS: usize = 40;

/// A request, and the exact reply to it.
type Exchange = (String, String);

#[derive(Clone, Copy)]
struct Server {
    program: &'static str,
    /// Split at spaces. The port follows.
    options: &'static str,
    store: fn(key: &str, value: &str) -> Exchange,
    fetch: fn(key: &str, value: &str) -> Exchange,
}

const MEMCACHED: Server = Server {
    program: "memcached",
    options: "-l 127.0.0.1 -U 0 -t 2 -u root -p",
    store: |key, value| (format!("set {key} 0 0 {}\r\n{value}\r\n", value.len()), "STORED\r\n".into()),
    fetch: |key, value| (format!("get {key}\r\n"), format!("VALUE {key} 0 {}\r\n{value}\r\nEND\r\n", value.len())),
};

const REDIS: Server = Server {
    program: "redis-server",
    options: "--bind 127.0.0.1 --io-threads 2 --io-threads-do-reads yes --port",
    store: |key, value| (format!("SET {key} {value}\r\n"), "+OK\r\n".into()),
    fetch: |key, value| (format!("GET {key}\r\n"), format!("${}\r\n{value}\r\n", value.len())),
};

pub fn register(suite: &mut Suite) {
    for (name, server) in [("memcached", MEMCACHED), ("redis", REDIS)] {
        for mode in [Mode::Native, Mode::AUTO, Mode::SHARED, Mode::SOFT] {
            suite.add(format!("servers::{name}::{}", mode.name()), move |scratch| serve(scratch, server, mode));
        }
    }
}

fn serve(scratch: &Scratch, server: Server, mode: Mode) -> Result<()> {
    require_tool(server.program)?;
    let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    let port = address.port().to_string();
    let command = [server.program].into_iter().chain(server.options.split(' ')).chain([port.as_str()]);
    let product = Product::new(scratch);
    let mut running = product.run(mode, command)?.start()?;
    running.wait_for("listen", |_| Ok(TcpStream::connect(address).is_ok()))?;
    let load = apply_load(server, address);
    kill(running.id(), Signal::SIGTERM)?;
    running.finish()?.succeeded()?;
    load?;
    if mode != Mode::Native {
        product.complete(RECORDING, 3)?;
    }
    Ok(())
}

/// Each value is stored through one connection and fetched through the next, which another thread serves.
fn apply_load(server: Server, address: SocketAddr) -> Result<()> {
    let mut connections = (0..CONNECTIONS).map(|_| TcpStream::connect(address)).collect::<Result<Vec<_>, _>>()?;
    for round in 0..ROUNDS {
        let exchanges = |make: fn(&str, &str) -> Exchange, shift: usize| -> Vec<Exchange> {
            let value = |item: usize| format!("{round}.{item}-").repeat(1 + (round * 31 + item * 97) % 900);
            let items = (0..CONNECTIONS).map(|connection| (connection + shift) % CONNECTIONS);
            items.map(|item| make(&format!("key{}.{item}", round % 8), &value(item))).collect()
        };
        exchange_all(&mut connections, &exchanges(server.store, 0))?;
        exchange_all(&mut connections, &exchanges(server.fetch, 1))?;
    }
    Ok(())
}

/// Sends every request before it reads a reply: Redis uses its I/O threads only when several clients wait.
fn exchange_all(connections: &mut [TcpStream], exchanges: &[Exchange]) -> Result<()> {
    for (connection, (request, _)) in connections.iter_mut().zip(exchanges) {
        connection.write_all(request.as_bytes())?;
    }
    for (connection, (request, expected)) in connections.iter_mut().zip(exchanges) {
        let mut reply = vec![0; expected.len()];
        connection.set_read_timeout(Some(Duration::from_secs(60)))?;
        connection.read_exact(&mut reply)?;
        ensure!(
            reply == expected.as_bytes(),
            "{request:.40} was answered with {:.80}",
            String::from_utf8_lossy(&reply)
        );
    }
    Ok(())
}
