//! Starts the contenders on loopback, and tells what they use.

use std::{
    fs::{self, File},
    net::{TcpListener, TcpStream},
    path::PathBuf,
    process::{Child, Command},
    thread::sleep,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::{failure::Result, load::Connection, program::output};

pub const SERVER_CORE: &str = "0";
pub const CLIENT_CORE: &str = "1";
pub const BOTH_CORES: &str = "0,1";

pub struct Lab {
    pub binary: PathBuf,
    pub rounds: usize,
    has_valkey: bool,
}

/// The processes of one contender. They are killed when it is dropped.
pub struct Server {
    /// The one that clients talk to is first.
    processes: Vec<Child>,
    commands: Vec<Command>,
    pub port: u16,
    /// Our gRPC address.
    pub grpc: String,
    pub folder: TempDir,
}

impl Lab {
    /// Moves this process, and so all load, to the clients' core.
    pub fn new(binary: PathBuf, rounds: usize) -> Result<Self> {
        let pid = std::process::id().to_string();
        output(Command::new("taskset").args(["--all-tasks", "-cp", CLIENT_CORE, &pid]))?;
        let has_valkey = output(Command::new("valkey-server").arg("--version")).is_ok();
        Ok(Self {
            binary,
            rounds,
            has_valkey,
        })
    }

    /// A coordinator and three instances that dump only when asked.
    pub fn cluster(&self, coordinator: &str, instance: &str) -> Result<Server> {
        self.cluster_on(SERVER_CORE, coordinator, &[instance; 3])
    }

    pub fn cluster_on(&self, cores: &str, coordinator: &str, instances: &[&str]) -> Result<Server> {
        let mut server = Server::new()?;
        let (binary, port, grpc) = (
            self.binary.to_string_lossy(),
            server.port,
            server.grpc.clone(),
        );
        let arguments =
            format!("coordinator --listen {grpc} --resp-listen 127.0.0.1:{port} {coordinator}");
        server.start(cores, &binary, &arguments)?;
        for (n, options) in instances.iter().enumerate() {
            self.add_instance(&mut server, cores, n, options)?;
        }
        let all_up = format!("instances_up:{}", instances.len());
        wait("the cluster", || {
            Ok(Connection::open(port)?
                .ask("INFO cluster")?
                .contains(&all_up))
        })?;
        Ok(server)
    }

    /// `up --in-process`, which has three instances unless the options say otherwise.
    pub fn in_process(&self, cores: &str, options: &str) -> Result<Server> {
        let mut server = Server::new()?;
        let arguments = format!(
            "up --in-process --listen {} --resp-listen 127.0.0.1:{} --http-listen off \
             --dump-interval 0 {options}",
            server.grpc, server.port
        );
        server.start(cores, &self.binary.to_string_lossy(), &arguments)?;
        wait("the cluster", || Ok(server.logged("are up")? > 0)).map(|()| server)
    }

    /// Starts the instance `i{n}`, and does not wait for it.
    pub fn add_instance(
        &self,
        server: &mut Server,
        cores: &str,
        n: usize,
        options: &str,
    ) -> Result {
        let arguments = format!(
            "instance --coordinator {} --name i{n} --mount i{n} --dump-interval 0 {options}",
            server.grpc
        );
        server.start(cores, &self.binary.to_string_lossy(), &arguments)
    }

    /// One Redis that does not save.
    pub fn redis(&self, options: &str) -> Result<Server> {
        let mut server = Server::new()?;
        server.start_redis(server.port, options)?;
        Ok(server)
    }

    /// What [`Self::valkey`] starts. It says so if that is not Valkey.
    pub fn valkey_name(&self) -> &'static str {
        if !self.has_valkey {
            println!("\nvalkey-server is missing from the PATH, so Redis stands in for it.");
        }
        if self.has_valkey { "Valkey" } else { "Redis" }
    }

    /// One Valkey that does not save, or a Redis if there is no Valkey.
    pub fn valkey(&self, options: &str) -> Result<Server> {
        if !self.has_valkey {
            return self.redis(options);
        }
        let mut server = Server::new()?;
        server.start_like_redis("valkey-server", server.port, options)?;
        Ok(server)
    }

    /// twemproxy in front of three Redis.
    pub fn twemproxy(&self) -> Result<Server> {
        let mut server = Server::new()?;
        let mut pool = format!(
            "pool:\n  listen: 127.0.0.1:{}\n  redis: true\n  hash: fnv1a_64\n  distribution: ketama\n  servers:\n",
            server.port
        );
        for _ in 0..3 {
            let port = free_port()?;
            server.start_redis(port, "")?;
            pool += &format!("    - 127.0.0.1:{port}:1\n");
        }
        fs::write(server.folder.path().join("pool.yml"), pool)?;
        // Small buffers are its best setting for small values.
        let arguments = format!("-c pool.yml -m 512 -a 127.0.0.1 -s {}", free_port()?);
        server.start(SERVER_CORE, "nutcracker", &arguments)?;
        server.processes.rotate_right(1);
        listening("twemproxy", server.port).map(|()| server)
    }

    pub fn memcached(&self) -> Result<Server> {
        let mut server = Server::new()?;
        let arguments = format!("-l 127.0.0.1 -p {} -t 1 -m 2048 -u nobody", server.port);
        server.start(SERVER_CORE, "memcached", &arguments)?;
        listening("memcached", server.port).map(|()| server)
    }
}

impl Server {
    fn new() -> Result<Self> {
        let grpc = format!("127.0.0.1:{}", free_port()?);
        Ok(Self {
            processes: Vec::new(),
            commands: Vec::new(),
            port: free_port()?,
            grpc,
            folder: tempfile::tempdir()?,
        })
    }

    fn start(&mut self, cores: &str, program: &str, arguments: &str) -> Result {
        let mut command = Command::new("taskset");
        command
            .args(["-c", cores, program])
            .args(arguments.split_whitespace());
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.log_path())?;
        command
            .current_dir(&self.folder)
            .stdout(log.try_clone()?)
            .stderr(log);
        self.processes.push(command.spawn()?);
        self.commands.push(command);
        Ok(())
    }

    /// Signals the process that was started as the `index`th.
    pub fn signal(&self, index: usize, signal: Signal) -> Result {
        Ok(kill_process(
            Pid::from_child(&self.processes[index]),
            signal,
        )?)
    }

    /// Waits for the end of the process that was started as the `index`th, and starts it again.
    pub fn respawn(&mut self, index: usize) -> Result {
        self.processes[index].wait()?;
        self.processes[index] = self.commands[index].spawn()?;
        Ok(())
    }

    /// Gives a Redis a replica, and does not wait for that to be in sync. Gives its port.
    pub fn add_redis_replica(&mut self, options: &str) -> Result<u16> {
        let (port, primary) = (free_port()?, self.port);
        fs::create_dir(self.folder.path().join("replica"))?;
        let options = format!("--dir replica --replicaof 127.0.0.1 {primary} {options}");
        self.start_redis(port, &options).map(|()| port)
    }

    /// Starts a Sentinel that gives up on this Redis after so many milliseconds. Gives its port.
    pub fn add_sentinel(&mut self, timeout: u64) -> Result<u16> {
        let (port, primary) = (free_port()?, self.port);
        let settings = format!(
            "bind 127.0.0.1\nport {port}\nsentinel monitor main 127.0.0.1 {primary} 2\n\
             sentinel down-after-milliseconds main {timeout}\n"
        );
        fs::write(self.folder.path().join(format!("{port}.conf")), settings)?;
        self.start(SERVER_CORE, "redis-sentinel", &format!("{port}.conf"))?;
        listening("redis-sentinel", port).map(|()| port)
    }

    /// Kills a cluster's coordinator, and starts it again.
    pub fn restart_coordinator(&mut self) -> Result {
        self.processes[0].kill()?;
        self.respawn(0)?;
        listening("the coordinator", self.port)
    }

    fn log_path(&self) -> PathBuf {
        self.folder.path().join("output")
    }

    /// How often its processes have logged this.
    pub fn logged(&self, phrase: &str) -> Result<usize> {
        Ok(fs::read_to_string(self.log_path())?.matches(phrase).count())
    }

    /// Stops it cleanly: the process that clients talk to after the rest.
    pub fn stop(&mut self) -> Result {
        let (front, rest) = self.processes.split_at_mut(1);
        for group in [rest, front] {
            for process in group.iter() {
                kill_process(Pid::from_child(process), Signal::TERM)?;
            }
            for process in group {
                if !process.wait()?.success() {
                    return Err("a server did not stop cleanly".into());
                }
            }
        }
        Ok(())
    }

    /// Starts what was stopped, and waits until it serves so many keys.
    pub fn start_again(&mut self, keys: u64) -> Result {
        for (process, command) in self.processes.iter_mut().zip(&mut self.commands) {
            *process = command.spawn()?;
        }
        let all = format!(":{keys}");
        wait("a server with all its keys", || {
            Ok(Connection::open(self.port)?.ask("DBSIZE")?.trim() == all)
        })
    }

    fn start_redis(&mut self, port: u16, options: &str) -> Result {
        self.start_like_redis("redis-server", port, options)
    }

    fn start_like_redis(&mut self, program: &str, port: u16, options: &str) -> Result {
        fs::write(
            self.folder.path().join("redis.conf"),
            "bind 127.0.0.1\nsave \"\"\n",
        )?;
        self.start(
            SERVER_CORE,
            program,
            &format!("redis.conf --port {port} {options}"),
        )?;
        listening(program, port)
    }

    /// The sum of its processes' resident bytes. Pages that they share count once for each.
    pub fn resident(&self) -> Result<f64> {
        self.memory("smaps_rollup", "Rss:")
    }

    /// The same, but each page is split among the processes that share it.
    pub fn proportional(&self) -> Result<f64> {
        self.memory("smaps_rollup", "Pss:")
    }

    /// The sum of its processes' highest resident bytes since this was last asked.
    pub fn take_peak(&self) -> Result<f64> {
        let peak = self.memory("status", "VmHWM:")?;
        for process in &self.processes {
            fs::write(format!("/proc/{}/clear_refs", process.id()), "5")?;
        }
        Ok(peak)
    }

    fn memory(&self, file: &str, field: &str) -> Result<f64> {
        let of = |process: &Child| -> Result<f64> {
            let totals = fs::read_to_string(format!("/proc/{}/{file}", process.id()))?;
            let line = totals.lines().find_map(|line| line.strip_prefix(field));
            let kib = line.ok_or("a server has ended")?.trim_end_matches("kB");
            Ok(kib.trim().parse::<f64>()? * 1024.0)
        };
        self.processes.iter().map(of).sum()
    }

    /// The seconds of processor time so far: of the process that clients talk to, and of the rest.
    pub fn processor_time(&self) -> Result<(f64, f64)> {
        let of = |process: &Child| -> Result<f64> {
            let threads = fs::read_dir(format!("/proc/{}/task", process.id()))?.flatten();
            let stats = threads
                .filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
            Ok(stats
                .filter_map(|stat| stat.split(' ').next()?.parse::<f64>().ok())
                .sum::<f64>()
                / 1e9)
        };
        Ok((
            of(&self.processes[0])?,
            self.processes[1..].iter().map(of).sum::<Result<_>>()?,
        ))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        for process in &mut self.processes {
            let _ = process.kill().and_then(|()| process.wait());
        }
    }
}

fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

fn listening(name: &str, port: u16) -> Result {
    wait(name, || Ok(TcpStream::connect(("127.0.0.1", port)).is_ok()))
}

pub fn wait(name: &str, mut is_ready: impl FnMut() -> Result<bool>) -> Result {
    let started = Instant::now();
    while !is_ready().unwrap_or(false) {
        if started.elapsed() > Duration::from_secs(120) {
            return Err(format!("{name} did not start; is it installed, and on the PATH?").into());
        }
        sleep(Duration::from_millis(10));
    }
    Ok(())
}

/// Waits until so many replicas are in sync, with us or with Redis.
pub fn wait_for_replicas(port: u16, count: usize) -> Result {
    wait("a replica", || {
        let info = Connection::open(port)?.ask("INFO replication")?;
        Ok(info.matches("state=online").count() == count)
    })
}
