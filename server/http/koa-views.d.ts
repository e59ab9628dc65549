// koa-views is held at 7.0.1, the last release without a peer dependency on Koa 2's types, which npm cannot square with
// Koa 3's in a project that installs Gatehouse. That release declares `render` on `Context` alone.
import 'koa';

declare module 'koa' {
  interface ExtendableContext {
    render(view: string, locals?: object): Promise<void>;
  }
}
