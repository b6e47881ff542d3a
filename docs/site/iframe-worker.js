// The search runs in a Worker, which a browser refuses to a page opened from disk. There a hidden frame stands in.
if (location.protocol === "file:") {
  window.Worker = class {
    constructor(url) {
      this.frame = Object.assign(document.createElement("iframe"), { hidden: true });
      this.inner = document.body.appendChild(this.frame).contentWindow;
      this.inner.postMessage = (data) => this.onmessage?.({ data });
      this.loaded = new Promise((onload) => {
        const page = this.inner.document;
        page.head.append(Object.assign(page.createElement("script"), { src: url, onload }));
      });
    }

    async postMessage(message) {
      const data = structuredClone(message); // as a Worker does: the search changes the query that it gets
      await this.loaded;
      this.inner.dispatchEvent(new MessageEvent("message", { data }));
    }

    terminate() {
      this.frame.remove();
    }
  };
}
