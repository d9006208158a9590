// A function of about 90 MB: a table built at start-up, of which each request reads a few rows.
const http = require('http');

const rows = [];
for (let id = 0; id < 130000; id++) {
  rows.push({ id, name: `row-${id}`, tags: [id % 7, id % 11], price: id * 1.5 });
}

http.createServer((request, response) => {
  const chosen = Array.from({ length: 5 }, () => rows[Math.floor(Math.random() * rows.length)]);
  request.resume().on('end', () => response.end(JSON.stringify(chosen)));
}).listen(8080);
process.on('SIGTERM', () => process.exit(0));
