//! Certificates made for one test.

use tempfile::TempDir;

use crate::program;

/// An authority in `ca.crt`, and what it has issued for 127.0.0.1 in `server.crt` and `server.key`.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn issue() -> Self {
        let directory = TempDir::new().expect("a directory");
        let request = |arguments: &str| {
            let common = "req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
            let mut openssl = program("openssl");
            openssl.current_dir(&directory).args(common.split(' ')).args(arguments.split_whitespace());
            let output = openssl.output().expect("openssl runs");
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        };
        request("-subj /CN=authority -keyout ca.key -out ca.crt");
        request(
            "-subj /CN=server -keyout server.key -out server.crt -CA ca.crt -CAkey ca.key
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
        );
        Self(directory)
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).expect("a file that openssl wrote")
    }
}
