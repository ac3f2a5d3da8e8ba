// Lists the text in each frame of this page that is cut off, or lies over other text or over a drawing.
function faults(page) {
  page.querySelectorAll("details").forEach((part) => (part.open = true));
  const width = page.documentElement.clientWidth;
  const found = page.documentElement.scrollWidth > width ? ["the page scrolls sideways"] : [];
  const boxes = [];
  const walker = page.createTreeWalker(page.body, NodeFilter.SHOW_TEXT);
  for (let node = walker.nextNode(); node; node = walker.nextNode()) {
    const text = node.data.trim().slice(0, 40);
    const range = page.createRange();
    range.selectNodeContents(node);
    const holder = node.parentElement.closest("td, th, .panel, .verdict, body").getBoundingClientRect();
    for (const box of text ? range.getClientRects() : []) {
      if (box.left < Math.max(holder.left, 0) - 1 || box.right > Math.min(holder.right, width) + 1) {
        found.push(`cut off: ${text}`);
      }
      boxes.push({ text, box });
    }
    for (const figure of node.parentElement.closest("td.figure") ? node.data.matchAll(/[\d.,]+/g) : []) {
      range.setStart(node, figure.index);
      range.setEnd(node, figure.index + figure[0].length);
      if (range.getClientRects().length > 1) found.push(`a figure on two lines: ${text}`);
    }
  }
  for (const drawing of page.querySelectorAll("svg")) {
    const box = drawing.getBoundingClientRect();
    if (box.width < (drawing.closest(".legend") ? 15 : 150) || box.height < 10) found.push("a drawing is squeezed");
    boxes.push({ text: "a drawing", box });
  }
  boxes.sort((a, b) => a.box.top - b.box.top);
  boxes.forEach((a, index) => {
    // A line's box is a little taller than its letters.
    for (let next = index + 1; next < boxes.length && boxes[next].box.top < a.box.bottom - 3; next++) {
      const b = boxes[next];
      if (Math.min(a.box.right, b.box.right) - Math.max(a.box.left, b.box.left) > 1) {
        found.push(`overlap: ${a.text} | ${b.text}`);
      }
    }
  });
  const answer = page.querySelector("#answer");
  return { faults: [...new Set(found)], boxes: boxes.length, answer: answer && answer.getBoundingClientRect().bottom };
}

addEventListener("load", () => {
  const frames = [...document.querySelectorAll("iframe")].map((frame) => [frame.name, faults(frame.contentDocument)]);
  document.body.textContent = JSON.stringify(Object.fromEntries(frames));
});
