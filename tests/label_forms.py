"""One labelled set, written as each tool and dataset stores it."""

import base64
import io
import json
import shutil

import numpy as np
from builders import CLASSES, save
from PIL import Image, ImageOps
from pycocotools import mask as rle

SIZE = HEIGHT, WIDTH = 32, 48
NAMES = ("a", "b 1", "c.2")
VOID = 255
COLOURS = {"sky": (70, 130, 180), "road": (128, 64, 128), "car": (0, 0, 142)}
# Each tool numbers the classes in another order than the model does.
ORDER = ("car", "sky", "road")
FROM_ONE = (2, 3, 1, 0)
FORMS = {}


def boxes(index):
    """Each class's left, top, right and bottom, in drawing order. The top rows stay unannotated."""
    return {"sky": (0, 4, WIDTH, 16), "road": (0, 16, WIDTH, HEIGHT), "car": (4 + 9 * index, 10, 16 + 9 * index, 22)}


def truth(index):
    labels = np.full(SIZE, VOID, np.uint8)
    for name, (left, top, right, bottom) in boxes(index).items():
        labels[top:bottom, left:right] = CLASSES.index(name)
    return labels


def coded(index, values, dtype=np.uint8):
    """With `values` in place of sky, road, car and void."""
    return np.array(values, dtype)[truth(index).clip(0, 3)]


def painted(index):
    return coded(index, [*COLOURS.values(), (0, 0, 0)])


def picture(index):
    return coded(index, [(90, 140, 230), (90, 90, 90), (200, 30, 30), (250, 250, 250)])


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else json.dumps(content), "utf-8")
    return path


def with_palette(values, colours):
    image = Image.frombytes("P", values.shape[::-1], values.tobytes())
    image.putpalette(np.array(colours, np.uint8).tobytes())
    return image


def pairs(root, image, mask=None, values=None):
    """`image` and `mask` are paths with {} for a frame's name. Photos are lossless, whatever their extension."""
    for index, name in enumerate(NAMES):
        save(root / image.format(name), picture(index), format="PNG")
        if mask is None:
            continue
        path, stored = root / mask.format(name), values(index) if callable(values) else coded(index, values)
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".npy":
            np.save(path, stored)
        else:
            (stored if isinstance(stored, Image.Image) else Image.fromarray(stored)).save(path)
    return root


def tagged(path, upright, orientation, tag=True):
    """Store `upright` as a camera held that way does."""
    image, exif = Image.fromarray(upright), Image.Exif()
    image.getexif()[0x0112] = {6: 8, 8: 6}.get(orientation, orientation)
    exif[0x0112] = orientation
    save(path, np.asarray(ImageOps.exif_transpose(image)), **{"exif": exif} if tag else {})


def corners(box):
    left, top, right, bottom = box
    return [left, top, right, top, right, bottom, left, bottom]


def coco_json(file_name="{}.jpg", first=1, as_id=int, kind="polygons", order=ORDER):
    annotations = []
    for index in range(len(NAMES)):
        for name in order:
            covered = np.asfortranarray(truth(index) == CLASSES.index(name), np.uint8)
            edges = np.flatnonzero(np.diff(covered.ravel("F"), prepend=0, append=2))
            segmentation = {
                "polygons": [corners(boxes(index)[name])],
                "runs": {"size": SIZE, "counts": np.diff(edges, prepend=0).tolist()},
                "compressed": {"size": SIZE, "counts": rle.encode(covered)["counts"].decode()},
            }[kind]
            category = as_id(first + order.index(name))
            annotations.append({"image_id": as_id(index), "category_id": category, "segmentation": segmentation})
    return {
        "images": [
            {"id": index, "file_name": file_name.format(name), "height": HEIGHT, "width": WIDTH}
            for index, name in enumerate(NAMES)
        ],
        "categories": [{"id": number, "name": name} for number, name in enumerate(order, first)],
        "annotations": annotations,
    }


def form(writer):
    FORMS[writer.__name__] = writer
    return writer


@form
def own_folder(root):
    write(pairs(root, "images/{}.png", "masks/{}.png", (1, 2, 0, VOID)) / "classes.txt", "\n".join(ORDER))


@form
def sixteen_bits(root):
    pairs(root, "Images/{}.png", "Masks/{}_mask.png", lambda index: coded(index, (300, 7, 1000, 65535), np.uint16))
    write(root / "id2label.json", {"300": "sky", "7": "road", "1000": "car"})


@form
def arrays(root):
    pairs(root, "images/{}.png", "labels/{}.npy", lambda index: coded(index, (0, 1, 2, -1), np.int64))
    write(root / "classes.txt", "\n".join(CLASSES))


@form
def transparent_gaps(root):
    colours = [*((*colour, 255) for colour in COLOURS.values()), (0, 0, 142, 0)]
    pairs(root, "images/{}.png", "masks/{}.png", colours)
    write(root / "class_dict.csv", "name,r,g,b\n" + "".join(f"{n},{r},{g},{b}\n" for n, (r, g, b) in COLOURS.items()))


@form
def cvat_mask(root):
    pairs(root, "JPEGImages/{}.jpg", "SegmentationClass/{}.png", painted)
    write(root / "ImageSets/Segmentation/default.txt", "\n".join(NAMES))
    lines = [f"{name}:{','.join(map(str, COLOURS[name]))}::" for name in ORDER]
    write(root / "labelmap.txt", "\n".join(["# label:color_rgb:parts:actions", "background:0,0,0::", *lines]))


def _label_colors(root):
    write(root / "label_colors.txt", "".join(f"{' '.join(map(str, COLOURS[name]))} {name}\n" for name in ORDER))


@form
def cvat_cityscapes(root):
    photos = "imgsFine/leftImg8bit/default/{}_leftImg8bit.png"
    pairs(root, photos, "gtFine/default/{}_gtFine_labelIds.png", FROM_ONE)
    _label_colors(pairs(root, photos, "gtFine/default/{}_gtFine_color.png", painted))


@form
def cvat_camvid(root):
    _label_colors(pairs(root, "default/{}.jpg", "defaultannot/{}.png", painted))


@form
def cvat_coco(root):
    write(pairs(root, "images/default/{}.jpg") / "annotations/instances_default.json", coco_json(kind="runs"))
    save(root / "annotations/panoptic_default/a.png", painted(0))


@form
def cvat_zip(root):
    cvat_mask(root / "export")
    return shutil.make_archive(str(root / "job 7"), "zip", root / "export")


@form
def pascal_voc(root):
    root /= "VOCdevkit/Streets"
    colours = [(0, 0, 0), (128, 0, 0), (0, 128, 0), (128, 128, 0), *[(224, 224, 192)] * 252]
    pairs(
        root,
        "JPEGImages/{}.jpg",
        "SegmentationClass/{}.png",
        lambda i: with_palette(coded(i, (2, 3, 1, VOID)), colours),
    )
    for folder, content in (("JPEGImages/other.jpg", picture(0)), ("SegmentationClass/other.png", coded(0, FROM_ONE))):
        save(root / folder, content)
    write(root / "ImageSets/Segmentation/val.txt", "\n".join(NAMES))
    write(root / "ImageSets/Segmentation/train.txt", "other")
    write(root / "classes.txt", "\n".join(["background", *ORDER]))


@form
def labelme(root):
    for index, name in enumerate(NAMES):
        shapes = [
            {"label": label, "shape_type": "rectangle", "points": [[right - 1, bottom - 1], [left, top]]}
            for label, (left, top, right, bottom) in {"__ignore__": (0, 0, 9, 9), **boxes(index)}.items()
        ]
        Image.fromarray(picture(index)).save(embedded := io.BytesIO(), "PNG")
        content = {"shapes": shapes, "imagePath": f"..\\photos\\{name}.jpg", "imageHeight": HEIGHT, "imageWidth": WIDTH}
        write(root / f"{name}.json", content | {"imageData": base64.b64encode(embedded.getvalue()).decode()})
    save(root / "a.png", picture(0))


@form
def labelme_voc(root):
    colours = [(0, 0, 0), (128, 0, 0), (0, 128, 0), (128, 128, 0)]
    pairs(root, "JPEGImages/{}.jpg", "SegmentationClass/{}.npy", FROM_ONE)
    pairs(root, "JPEGImages/{}.jpg", "SegmentationClassPNG/{}.png", lambda i: with_palette(coded(i, FROM_ONE), colours))
    write(root / "class_names.txt", "\n".join(["_background_", *ORDER]))


@form
def roboflow_masks(root):
    for split in ("train", "valid"):
        pairs(root / split, "{}_jpg.rf.01ab.jpg", "{}_jpg.rf.01ab_mask.png", FROM_ONE)
        write(root / split / "_classes.csv", "Pixel Value, Class\n0, background\n1, car\n2, sky\n3, road")


@form
def roboflow_coco(root):
    content = coco_json()
    content["categories"] = [
        {"id": 0, "name": "streets", "supercategory": "none"},
        *(each | {"supercategory": "streets"} for each in content["categories"]),
    ]
    for split in ("train", "valid"):
        write(pairs(root / split, "{}.jpg") / "_annotations.coco.json", content)


@form
def label_studio_brushes(root):
    pairs(root, "images/{}.jpg")
    for index in range(len(NAMES)):
        for label, name in enumerate(CLASSES):
            stroke = (truth(index) == label).astype(np.uint8) * 255
            save(root / f"task-{index + 9}-annotation-4-by-1-tag-{name.title()}-0.png", stroke)
    tasks = [{"id": n, "image": f"/data/upload/1/0a1b2c3d-{name}.jpg"} for n, name in enumerate(NAMES, 9)]
    write(root / "project-1.json", tasks)


@form
def label_studio_coco(root):
    write(pairs(root, "images/{}.jpg") / "result.json", coco_json("C:\\Users\\me\\media\\images\\{}.jpg", first=0))


@form
def supervisely_masks(root):
    pairs(root / "ds0", "img/{}.jpg", "masks_machine/{}.png", [(value,) * 3 for value in FROM_ONE])
    write(root / "meta.json", {"classes": [{"title": name} for name in CLASSES]})
    write(root / "obj_class_to_machine_color.json", {name: [value] * 3 for value, name in enumerate(ORDER, 1)})


@form
def supervisely_coco(root):
    write(pairs(root / "ds0", "images/{}.jpg") / "annotations/instances.json", coco_json(first=70_000, as_id=str))


@form
def fiftyone_masks(root):
    write(pairs(root, "data/{}.jpg", "labels/{}.png", FROM_ONE) / "mask_targets.json", dict(enumerate(ORDER, 1)))


@form
def fiftyone_coco(root):
    return write(pairs(root, "data/{}.jpg") / "labels.json", coco_json(kind="compressed"))


@form
def yolo(root):
    for index, name in enumerate(NAMES):
        shares = {label: np.divide(corners(box), [WIDTH, HEIGHT] * 4) for label, box in boxes(index).items()}
        lines = [" ".join(map(str, [ORDER.index(label), *shares[label]])) for label in ORDER]
        write(root / f"labels/val/{name}.txt", "\n".join(lines))
    write(pairs(root, "images/val/{}.jpg") / "streets.yaml", "val: images/val\nnames:\n  0: car\n  1: sky\n  2: road\n")


@form
def mmsegmentation(root):
    pairs(root, "img_dir/val/{}.jpg", "ann_dir/val/{}.png", (0, 1, 2, VOID))


@form
def ade20k(root):
    root /= "ADEChallengeData2016"
    pairs(root, "images/validation/{}.jpg", "annotations/validation/{}.png", FROM_ONE)
    rows = [f"{n}\t0.1\t9\t1\t{name}" for n, name in enumerate(["car, auto, automobile", "sky", "road, route"], 1)]
    write(root / "objectInfo150.txt", "\n".join(["Idx\tRatio\tTrain\tVal\tName", *rows]))


@form
def kitti(root):
    return pairs(root / "training", "image_2/{}.png", "semantic/{}.png", (23, 7, 26, 0))


@form
def cityscapes_in_two_folders(root):
    photos = "leftImg8bit_trainvaltest/leftImg8bit/val/ulm/{}_leftImg8bit.png"
    pairs(root, photos, "gtFine_trainvaltest/gtFine/val/ulm/{}_gtFine_labelIds.png", (23, 7, 26, 4))


@form
def bdd100k_in_two_folders(root):
    masks = "bdd100k_sem_seg_labels_trainval/bdd100k/labels/sem_seg/masks/val/{}.png"
    pairs(root, "bdd100k_images_10k/bdd100k/images/10k/val/{}.jpg", masks, (10, 0, 13, VOID))
