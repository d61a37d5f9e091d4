import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/** A loopback proxy in front of a test's own server, which can cut its connections. */
export async function startProxy(address) {
  const target = new URL(address);
  const pairs = new Set();
  let trap;
  const server = createServer((client) => {
    if (proxy.isDown) return client.resetAndDestroy();
    const upstream = connect(Number(target.port), target.hostname).setNoDelay();
    const cut = () => {
      pairs.delete(cut);
      client.destroy();
      upstream.destroy();
    };
    let sprung;
    const spring = () => {
      cut();
      if (sprung.staysDown) proxy.goDown();
    };
    pairs.add(cut);
    for (const socket of [client.setNoDelay(), upstream]) socket.on('error', cut).on('close', cut);
    client.on('data', (bytes) => {
      if (trap?.pattern.test(bytes.toString('latin1'))) [sprung, trap] = [trap, undefined];
      if (sprung?.loses === 'request') spring();
      else upstream.write(bytes);
    });
    upstream.on('data', (bytes) => (sprung ? spring() : client.write(bytes)));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const proxy = {
    url: Object.assign(new URL(address), { port: server.address().port }).href,
    isDown: false,
    get connections() {
      return pairs.size;
    },
    /** Cuts the next connection that sends this, and so loses its `'request'` or its `'reply'`. */
    cutAt(pattern, loses, { staysDown = false } = {}) {
      trap = { pattern, loses, staysDown };
    },
    goDown() {
      proxy.isDown = true;
      for (const cut of pairs) cut();
    },
    async stop() {
      proxy.goDown();
      await new Promise((resolve) => server.close(resolve));
    },
  };
  return proxy;
}
