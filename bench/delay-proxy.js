// A loopback proxy that holds each reply back. It has a thread of its own, so that its timers do not wait for the client.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';

export async function delayed(address, delayMs) {
  const worker = new Worker(new URL(import.meta.url), {
    workerData: { port: Number(new URL(address).port), delayMs },
    execArgv: [],
  });
  const [port] = await once(worker, 'message');
  return { url: Object.assign(new URL(address), { port }).href, stop: () => worker.terminate() };
}

if (!isMainThread) {
  const server = createServer((client) => {
    const upstream = connect(workerData.port, '127.0.0.1').setNoDelay();
    const cut = () => [client, upstream].map((socket) => socket.destroy());
    for (const socket of [client.setNoDelay(), upstream]) socket.on('error', cut).on('close', cut);
    client.pipe(upstream);
    upstream.on('data', (bytes) => setTimeout(() => client.write(bytes), workerData.delayMs));
  });
  server.listen(0, '127.0.0.1', () => parentPort.postMessage(server.address().port));
}
