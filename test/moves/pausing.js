function signal() {
  let give;
  const given = new Promise((resolve) => {
    give = resolve;
  });
  return { give, given };
}

/** Starts a move and holds it at the first report that passes the test. `finish` lets it go on, and gives its outcome. */
export async function pauseMove(start, isTheMoment) {
  const [reached, released] = [signal(), signal()];
  const onProgress = (progress) => {
    if (!(typeof isTheMoment === 'string' ? progress.phase === isTheMoment : isTheMoment(progress))) return undefined;
    reached.give(true);
    return released.given;
  };
  const outcome = start({ onProgress });
  const isPaused = await Promise.race([reached.given, outcome.then(() => false)]);
  return {
    isPaused,
    finish() {
      released.give();
      return outcome;
    },
  };
}
