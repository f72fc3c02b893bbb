// For the benchmark: prints the seconds to open a page, to draw a frame while zooming in, and to select a late node.

import { withPage } from "./browser.js";

await withPage(process.argv[2], async (page, opening) => {
  const [frame, selecting] = await page.evaluate(async () => {
    const [{ draw }, { fit, zoom }, { pen }] = [
      await import("#timeline"),
      await import("#viewport"),
      await import("#paint"),
    ];
    const [{ select }, { nodeCount }] = [await import("#state"), await import("#model")];
    const timed = (/** @type {() => void} */ action) => {
      const start = performance.now();
      action();
      draw();
      // Reading a pixel makes the canvas do what it had only queued.
      pen.getImageData(0, 0, 1, 1);
      return (performance.now() - start) / 1000;
    };
    const frames = Array.from({ length: 60 }, () => timed(() => zoom(1.2, 500)));
    fit();
    return [frames.reduce((sum, seconds) => sum + seconds) / frames.length, timed(() => select(nodeCount - 2))];
  });
  console.log([opening, frame, selecting].join(" "));
});
