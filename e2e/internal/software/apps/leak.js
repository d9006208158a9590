// Leaks 4 MiB for each job. A server's jobs are requests. A worker's are files in /shared/jobs, which
// it deletes, so that nobody calls it.
const fs = require('node:fs');
const http = require('node:http');

const leaked = [];
const leak = () => leaked.push(Buffer.alloc(4 << 20, 'leak'));

if (process.env.ROLE === 'server') {
  http.createServer((_, response) => {
    leak();
    response.end('ok');
  }).listen(8080);
} else {
  fs.mkdirSync('/shared/jobs', { recursive: true });
  setInterval(() => {
    for (const job of fs.readdirSync('/shared/jobs')) {
      leak();
      fs.rmSync(`/shared/jobs/${job}`, { force: true });
    }
  }, 200);
}
