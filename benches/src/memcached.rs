//! A fixed, checked load for memcached on loopback.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

const CONNECTIONS: usize = 8;
const ROUNDS: usize = 8_000;
/// One round in so many stores, and the others fetch.
const ROUNDS_PER_STORE: usize = 10;

pub fn free_port() -> Result<u16> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port())
}

/// Applies the load, stops the server, and gives the seconds that the load took.
pub fn drive(server: Pid, port: u16) -> Result<f64> {
    let connect = || TcpStream::connect((Ipv4Addr::LOCALHOST, port));
    while connect().is_err() {
        ensure!(kill(server, None).is_ok(), "memcached ended before it listened");
        thread::sleep(Duration::from_millis(10));
    }
    let connections = (0..CONNECTIONS).map(|_| connect()).collect::<Result<_, _>>();
    let seconds = connections.map_err(Into::into).and_then(apply_load);
    kill(server, Signal::SIGTERM)?;
    seconds
}

/// Keeps one request in flight on each connection.
fn apply_load(mut connections: Vec<TcpStream>) -> Result<f64> {
    let start = Instant::now();
    for round in 0..ROUNDS {
        let exchanges: Vec<_> = (0..CONNECTIONS).map(|connection| exchange(round, connection)).collect();
        for (connection, (request, _)) in connections.iter_mut().zip(&exchanges) {
            connection.write_all(request.as_bytes())?;
        }
        for (connection, (request, expected)) in connections.iter_mut().zip(&exchanges) {
            let mut reply = vec![0; expected.len()];
            connection.read_exact(&mut reply)?;
            ensure!(reply == expected.as_bytes(), "a wrong reply to {request:?}");
        }
    }
    Ok(start.elapsed().as_secs_f64())
}

/// A request and its reply. Each key is stored through one connection, and fetched through all of them.
fn exchange(round: usize, connection: usize) -> (String, String) {
    let key = format!("key{}.{}", round / ROUNDS_PER_STORE, (round + connection) % CONNECTIONS);
    let value = format!("{key:-<100}");
    if round.is_multiple_of(ROUNDS_PER_STORE) {
        (format!("set {key} 0 0 100\r\n{value}\r\n"), "STORED\r\n".into())
    } else {
        (format!("get {key}\r\n"), format!("VALUE {key} 0 100\r\n{value}\r\nEND\r\n"))
    }
}
